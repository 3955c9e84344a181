# The HTTP API. It needs TASKMIX_HTTP_TOKEN in the Secret taskmix-credentials.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: taskmix-api
spec:
  # No `replicas`: applying this file must not undo `kubectl scale`.
  selector:
    matchLabels:
      app.kubernetes.io/name: taskmix
      app.kubernetes.io/component: api
  template:
    metadata:
      labels:
        app.kubernetes.io/name: taskmix
        app.kubernetes.io/component: api
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9108"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # their TASKMIX_* variables would be read as options
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: api
          image: taskmix
          args: [serve, --role, api, --http-host, 0.0.0.0, --http-port, "8080"]
          envFrom:
            - configMapRef: {name: taskmix}
            - secretRef: {name: taskmix-credentials, optional: true}
          ports:
            - {name: metrics, containerPort: 9108}
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: "2", memory: 4Gi}  # it holds the tasks of all workers
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/taskmix}
            - {name: tmp, mountPath: /tmp}
            - {name: tls, mountPath: /etc/taskmix/tls, readOnly: true}
      volumes:
        - name: tmp
          emptyDir: {}
        - name: tls
          secret: {secretName: taskmix-tls, optional: true}
        - name: state
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: taskmix-api
spec:
  selector:
    app.kubernetes.io/name: taskmix
    app.kubernetes.io/component: api
  ports:
    - {name: http, port: 8080, targetPort: http}
