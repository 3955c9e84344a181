apiVersion: v1
kind: Namespace
metadata:
  name: taskmix
  labels:
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted  # at `kubectl apply`, not only when a pod is made
