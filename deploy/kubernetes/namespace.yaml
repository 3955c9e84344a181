apiVersion: v1
kind: Namespace
metadata:
  name: taskmix
  labels:
    pod-security.kubernetes.io/enforce: restricted
