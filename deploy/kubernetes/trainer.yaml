apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: taskmix-trainer
spec:
  replicas: 1
  serviceName: taskmix
  selector:
    matchLabels:
      app.kubernetes.io/name: taskmix
      app.kubernetes.io/component: trainer
  template:
    metadata:
      labels:
        app.kubernetes.io/name: taskmix
        app.kubernetes.io/component: trainer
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
        - name: trainer
          image: taskmix
          args: [serve, --role, trainer]
          envFrom:
            - configMapRef: {name: taskmix}
            - secretRef: {name: taskmix-credentials, optional: true}
          ports:
            - {name: metrics, containerPort: 9108}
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
            requests: {cpu: 500m, memory: 1Gi}
            limits: {cpu: "2", memory: 4Gi}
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
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
