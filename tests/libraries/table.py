"""The libraries of docs/python.md: what to import, and a call that does real work with each.

`work` is the body of a function. A job calls it, and must print what the plain interpreter does.
"""

import textwrap


class Library:
    def __init__(self, name, imports, work, *, package=None, refused=None, fresh=None):
        self.name = name
        self.package = package or name  # on conda-forge
        self.source = f"{imports}\ndef work():\n{textwrap.indent(textwrap.dedent(work), '    ')}\n"
        self.refused = refused  # if a preload may not call it: what the refusal must say
        self.fresh = fresh  # an expression that must differ in each job


POINTS = "x = numpy.arange(4000.).reshape(-1, 2); y = x[:, 0] > 2000\n"
SERVER = """
import http.server, threading
class Hello(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200); self.end_headers(); self.wfile.write(b"hello")
    def log_message(self, *_): pass
def url():
    server = http.server.HTTPServer(("127.0.0.1", 0), Hello)
    threading.Thread(target=lambda: (server.handle_request(), server.server_close())).start()
    return f"http://127.0.0.1:{server.server_port}/"
"""
# The ONNX model y = x @ x, as a protocol buffer.
ONNX_SQUARE = r"""
def field(number, *parts):
    return bytes([number << 3 | 2, len(content := b"".join(parts))]) + content
def floats(number, name): return field(number, field(1, name), field(2, field(1, b"\x08\x01")))
node = field(1, field(1, b"x"), field(1, b"x"), field(2, b"y"), field(4, b"MatMul"))
SQUARE = b"\x08\x08" + field(8, b"\x10\x0d") + field(
    7, node, field(2, b"square"), floats(11, b"x"), floats(12, b"y"))
"""

LIBRARIES = [
    # ---- Arrays and data frames ----
    Library("numpy", "import numpy", """
        square = numpy.ones((400, 400))
        return (square @ square).sum(), numpy.fft.fft([1, 2])""",
            fresh="numpy.random.random()"),
    Library("scipy", "import numpy, scipy.fft, scipy.linalg, scipy.stats", """
        return scipy.fft.fft2(numpy.eye(64), workers=2).sum(), scipy.linalg.det(numpy.eye(300))""",
            fresh="scipy.stats.norm.rvs()"),
    Library("pandas", "import io, pandas", """
        frame = pandas.DataFrame({"k": ["a", "b", "a"], "v": [1, 2, 3]})
        frame = pandas.read_parquet(io.BytesIO(frame.to_parquet()))
        return frame.groupby("k").v.sum().to_dict()"""),
    Library("pyarrow", "import io, pyarrow, pyarrow.csv, pyarrow.dataset", """
        table = pyarrow.csv.read_csv(io.BytesIO(b"k,v\\n1,2\\n1,3\\n"))
        table = pyarrow.dataset.dataset(table).to_table()
        return table.group_by("k").aggregate([("v", "sum")])"""),
    Library("polars", "import polars", """
        return polars.DataFrame({"k": [1, 1], "v": [2, 3]}).group_by("k").sum().rows()""",
            refused="queries only in jobs",
            fresh="polars.int_range(10**6, eager=True).sample(3).to_list()"),
    Library("dask", "import dask.array", "return dask.array.ones(1000, chunks=100).sum().compute()",
            package="dask-core", fresh="dask.array.random.random(1).compute()"),
    Library("xarray", "import xarray", "return xarray.DataArray([[1, 2]]).mean('dim_1').values"),
    Library("h5py", "import h5py, io", """
        with h5py.File(io.BytesIO(), "w") as file:
            return file.create_dataset("d", data=[1, 2], compression="gzip")[:]"""),
    Library("numexpr", "import numexpr, numpy", """
        return numexpr.evaluate("a * 2 + 1", {"a": numpy.ones(10**6)}).sum()"""),
    Library("numba", """import numba, numpy
@numba.njit(cache=True, parallel=True)
def total(a):
    result = 0.0
    for i in numba.prange(len(a)): result += a[i]
    return result
@numba.njit
def draw(): return numpy.random.random()""", "draw(); return total(numpy.ones(1000))",
            fresh="draw()"),
    Library("sympy", "import sympy, sympy.abc", "return sympy.integrate(sympy.sin(sympy.abc.x))",
            fresh="sympy.randprime(1, 2**60)"),
    # ---- Databases ----
    Library("duckdb", "import duckdb\nown = duckdb.connect()\n"
            "own.execute('create table t as select * from range(3000000)')", """
        return (own.sql("select sum(range), current_setting('threads') from t").fetchall(),
                duckdb.sql("select random() < 1, current_setting('threads')").fetchall())""",
            package="python-duckdb",
            fresh="duckdb.sql('select uuid()').fetchone(), own.sql('select random()').fetchone()"),
    Library("sqlalchemy", "import sqlalchemy\nengine = sqlalchemy.create_engine('sqlite://')", """
        with engine.connect() as connection:
            return connection.exec_driver_sql("select length(randomblob(4))").scalar()""",
            fresh="engine.connect().exec_driver_sql('select random()').scalar()"),
    Library("psycopg", "import psycopg, psycopg.sql", """
        return psycopg.sql.SQL("select {}").format(psycopg.sql.Literal("a'b")).as_string()"""),
    Library("pymongo", "import bson, pymongo", """
        global client
        client = globals().get("client") or pymongo.MongoClient("%2Fnonexistent%2Fmongo.sock")
        return client.shop.orders.full_name""", fresh="bson.ObjectId().binary[4:9]"),
    Library("redis", "import redis", """
        return len(redis.Redis(unix_socket_path="/nonexistent").pipeline().set("a", 1))""",
            package="redis-py"),
    # ---- Machine learning ----
    # It sets this variable itself, but here numpy would have started OpenMP by then.
    Library("scikit-learn", "import os; os.environ['KMP_INIT_AT_FORK'] = 'FALSE'\n"
            "import numpy, sklearn.cluster, sklearn.model_selection, sklearn.tree",
            POINTS + "tree = sklearn.tree.DecisionTreeClassifier(random_state=0)\n"
            "return (len(set(sklearn.cluster.KMeans(2, random_state=0).fit_predict(x))),\n"
            "        sklearn.model_selection.cross_val_score(tree, x, y, n_jobs=2).round(2))"),
    Library("statsmodels", "import numpy, statsmodels.api",
            POINTS + "return statsmodels.api.OLS(y * 1., x).fit().rsquared.round(3)"),
    Library("xgboost", "import numpy, xgboost",
            POINTS + "return xgboost.XGBClassifier(n_estimators=3).fit(x, y).predict(x).sum()",
            package="py-xgboost-cpu"),
    Library("lightgbm", "import lightgbm, numpy", POINTS
            + "return lightgbm.train({'verbose': -1}, lightgbm.Dataset(x, y), 3).predict(x[:1])"),
    Library("torch", "import torch", """
        weights = torch.ones(600, 600, requires_grad=True)
        (weights @ weights).relu().sum().backward()
        return weights.grad.sum()""", package="pytorch-cpu", fresh="torch.rand(3)"),
    Library("jax", "import jax.numpy",
            "return jax.jit(lambda a: a @ a)(jax.numpy.ones((300, 300))).sum()",
            package="jax jaxlib=*=cpu*", refused="compute only in jobs"),
    Library("onnxruntime", "import numpy, onnxruntime" + ONNX_SQUARE, """
        global session
        session = globals().get("session") or onnxruntime.InferenceSession(SQUARE)
        return session.run(None, {"x": numpy.ones((600, 600), "float32")})[0].sum()""",
            package="onnxruntime=*=*cpu"),
    Library("tokenizers", "import tokenizers", """
        tokenizer = tokenizers.Tokenizer(tokenizers.models.WordLevel({"a": 1, "?": 0}, "?"))
        return [text.ids for text in tokenizer.encode_batch(["a", "b"] * 50)][:2]"""),
    # ---- Plots and images ----
    Library("matplotlib", "import io, zlib, matplotlib.pyplot as plot", """
        plot.clf(); plot.semilogy([1, 100]); plot.savefig(out := io.BytesIO())
        return zlib.crc32(out.getvalue())""", package="matplotlib-base"),
    Library("seaborn", "import io, zlib, seaborn", """
        seaborn.displot([1, 2, 2, 3], kde=True).savefig(out := io.BytesIO())
        return zlib.crc32(out.getvalue())""", package="seaborn-base"),
    Library("plotly", "import plotly.express", """
        return len(plotly.express.line(x=[1, 2], y=[3, 4]).to_json())"""),
    Library("pillow", "import io, PIL.Image, PIL.ImageDraw", """
        image = PIL.Image.new("RGB", (64, 64))
        PIL.ImageDraw.Draw(image).text((0, 0), "a"); image.save(out := io.BytesIO(), "png")
        return len(out.getvalue())"""),
    Library("opencv", "import cv2, numpy", """
        return cv2.GaussianBlur(numpy.ones((2000, 2000, 3), "uint8"), (5, 5), 0).sum()""",
            package="py-opencv=*=headless*"),
    # ---- Web frameworks, clients and RPC ----
    Library("django", """import time, django, django.conf, django.http, django.test, django.urls
from django.core.mail.utils import DNS_NAME
django.conf.settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], TIME_ZONE="Asia/Tokyo")
django.setup()
urlpatterns = [django.urls.path("", lambda request: django.http.HttpResponse(time.tzname[0]))]""",
            "return django.test.Client().get('/').content, str(DNS_NAME)"),
    Library("flask", "import flask\napp = flask.Flask('app')\napp.get('/')(lambda: {'a': 1})",
            "return app.test_client().get('/').json"),
    Library("fastapi",
            "import fastapi.testclient\napp = fastapi.FastAPI()\napp.get('/')(lambda: 1)",
            "return fastapi.testclient.TestClient(app).get('/').json()"),
    Library("pydantic", "import pydantic\nclass Row(pydantic.BaseModel):\n    n: int",
            "return Row.model_validate_json('{\"n\": 1}')"),
    Library("requests", "import requests" + SERVER, "return requests.get(url()).text"),
    Library("httpx", "import httpx" + SERVER, "return httpx.get(url()).text"),
    Library("aiohttp", "import aiohttp, asyncio" + SERVER, """
        async def get():
            async with aiohttp.request("GET", url()) as reply:
                return await reply.text()
        return asyncio.run(get())"""),
    Library("grpcio", "import concurrent.futures, grpc", """
        server = grpc.server(concurrent.futures.ThreadPoolExecutor(1))
        echo = grpc.unary_unary_rpc_method_handler(lambda request, context: request)
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("s", {"echo": echo})])
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        with grpc.insecure_channel(f"127.0.0.1:{port}") as channel:
            reply = channel.unary_unary("/s/echo")(b"a", timeout=20)
        server.stop(None).wait()
        return reply"""),
    Library("pyzmq", "import zmq", """
        context = zmq.Context.instance()
        with context.socket(zmq.PULL) as reader, context.socket(zmq.PUSH) as writer:
            writer.connect(f"tcp://127.0.0.1:{reader.bind_to_random_port('tcp://127.0.0.1')}")
            writer.send(b"a")
            return reader.recv()"""),
    Library("gevent", "import gevent.monkey; gevent.monkey.patch_all()\nimport socket", """
        near, far = socket.socketpair()
        with near, far:
            gevent.spawn_later(0.01, far.send, b"a")
            return near.recv(1)"""),
    Library("uvloop", "import asyncio, uvloop", """
        return uvloop.run(asyncio.to_thread(abs, -1))"""),
    # ---- Others ----
    Library("cryptography",
            "from cryptography.fernet import Fernet\nbox = Fernet(Fernet.generate_key())",
            "return box.decrypt(box.encrypt(b'a'))", fresh="box.encrypt(b'a')[12:32]"),
    Library("lxml", "import lxml.etree", "return lxml.etree.XML('<a><b/></a>').xpath('count(b)')"),
    Library("sentry-sdk", """import sentry_sdk, sentry_sdk.transport
sent = []
class Transport(sentry_sdk.transport.HttpTransport):
    def _send_request(self, *arguments, **options): sent.append(1)
sentry_sdk.init("http://key@127.0.0.1:9/1", transport=Transport, auto_enabling_integrations=False)
""", "sent.clear(); sentry_sdk.capture_message('a'); sentry_sdk.flush(20); return bool(sent)"),
    Library("opentelemetry-sdk", """from opentelemetry.sdk.trace import TracerProvider, export
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
provider, spans = TracerProvider(), InMemorySpanExporter()
provider.add_span_processor(export.BatchSpanProcessor(spans))""", """
        spans.clear(); provider.get_tracer("a").start_span("b").end(); provider.force_flush()
        return len(spans.get_finished_spans())"""),
    Library("tqdm", "import tqdm", "return sum(tqdm.tqdm(range(3)))"),
]
