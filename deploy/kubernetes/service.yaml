# For scrapers, and for the StatefulSet. Tasks come through Kafka, not through here.
apiVersion: v1
kind: Service
metadata:
  name: taskmix
  labels:
    app.kubernetes.io/name: taskmix
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a pod that is not ready has the most to tell
  selector:
    app.kubernetes.io/name: taskmix
  ports:
    - {name: metrics, port: 9108, targetPort: metrics}
