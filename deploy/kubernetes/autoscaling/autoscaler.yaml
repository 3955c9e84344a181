# Needs an adapter that serves Prometheus's series as pod metrics, such as prometheus-adapter.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: taskmix-worker
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: taskmix-worker}
  minReplicas: 2
  maxReplicas: 12  # the partitions: a further worker would have nothing to read
  metrics:
    - type: Pods
      pods:
        metric: {name: taskmix_consumer_lag}
        target: {type: AverageValue, averageValue: "2000"}
  # Each change moves partitions, which itself causes lag for a moment.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 120
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - {type: Pods, value: 1, periodSeconds: 300}
