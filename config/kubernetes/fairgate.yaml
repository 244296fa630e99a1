# Three gateways with mutual TLS. docs/operations.md says what to create first.
apiVersion: v1
kind: ConfigMap
metadata: {name: fairgate}
data:
  gateway.toml: |
    [listen]
    traffic = "0.0.0.0:8079"
    operator = "0.0.0.0:9079"

    [tls]
    certificate = "tls.crt"
    key = "tls.key"
    client_ca = "clients-ca.pem"

    [identity]
    source = "certificate"
    clients = { "supplier-a" = ["A"] }

    [upstream]
    url = "https://dsp.example"

    [traffic]
    priority_list = "priority.csv"

    [storage]
    directory = "/var/lib/fairgate"

    [cluster]
    redis_url = "redis://redis:6379"
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: fairgate}
spec:
  serviceName: fairgate-operator
  replicas: 3
  minReadySeconds: 5
  selector:
    matchLabels: {app: fairgate}
  template:
    metadata:
      labels: {app: fairgate}
    spec:
      # More than unready_seconds and drain_seconds together.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: gateway
          image: fairgate:0.1.0  # build it from the Dockerfile, and push it to your own registry
          ports:
            - {name: traffic, containerPort: 8079}
            - {name: operator, containerPort: 9079}
          env:
            - name: FAIRGATE_OPERATOR_TOKEN
              valueFrom:
                secretKeyRef: {name: fairgate-operator, key: token}
          startupProbe:
            httpGet: {path: /healthz, port: operator}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: operator}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /healthz, port: operator}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/fairgate, readOnly: true}
            - {name: state, mountPath: /var/lib/fairgate}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: scratch, emptyDir: {}}
        - name: config
          projected:
            sources:
              - configMap: {name: fairgate}
              - configMap: {name: fairgate-files}
              - secret: {name: fairgate-tls}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata: {name: fairgate}
spec:
  selector: {app: fairgate}
  ports: [{name: traffic, port: 8079, targetPort: traffic}]
---
apiVersion: v1
kind: Service
metadata: {name: fairgate-operator}
spec:
  clusterIP: None
  selector: {app: fairgate}
  ports: [{name: operator, port: 9079, targetPort: operator}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: fairgate}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: fairgate}
