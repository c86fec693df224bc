# The store and the runs, which every worker shares; and the input, which only the job reads.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: riskcube-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 500Gi}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: riskcube-input
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 20Gi}
