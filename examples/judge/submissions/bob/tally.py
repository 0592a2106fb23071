a, b = map(int, input().split())
print(len("x" * a + "x" * b))
