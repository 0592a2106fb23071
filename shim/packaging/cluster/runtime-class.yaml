# Kubernetes: a pod with `runtimeClassName: brood` runs on brood-oci, on a node with this label.
apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: brood
handler: brood
scheduling:
  nodeSelector:
    brood: "true"
