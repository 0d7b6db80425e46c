# The streaming job, for the Flink Kubernetes operator. It needs the two images of ./Dockerfile, and a volume that all
# pods share, named stagewatch, with plant.yaml and plant.model at its root. See docs/clusters.md.
apiVersion: flink.apache.org/v1beta1
kind: FlinkDeployment
metadata:
  name: stagewatch
spec:
  image: stagewatch-flink
  imagePullPolicy: IfNotPresent
  flinkVersion: v2_1
  serviceAccount: flink
  flinkConfiguration:
    taskmanager.numberOfTaskSlots: "2"
    execution.checkpointing.dir: file:///stagewatch/checkpoints
    execution.checkpointing.savepoint-dir: file:///stagewatch/savepoints
    high-availability.type: kubernetes
    high-availability.storageDir: file:///stagewatch/ha
  podTemplate:
    spec:
      # Flink runs as user 9999. Kubernetes gives the volume to this group, if its driver allows; else do so yourself.
      securityContext: {fsGroup: 9999, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: flink-main-container
          # Kafka's passwords, under the names that the plant file gives.
          envFrom:
            - secretRef: {name: stagewatch-kafka, optional: true}
          volumeMounts:
            - {name: stagewatch, mountPath: /stagewatch}
      volumes:
        - name: stagewatch
          persistentVolumeClaim: {claimName: stagewatch}
  jobManager:
    resource: {cpu: 1, memory: 4g}
  taskManager:
    resource: {cpu: 1, memory: 4g}
    podTemplate:
      spec:
        containers:
          - name: flink-main-container
          - name: python-workers
            image: stagewatch-worker
            # An image without a tag would otherwise be pulled at each start, and one that was built here is in no registry.
            imagePullPolicy: IfNotPresent
            args: [--worker_pool]
            envFrom:
              - secretRef: {name: stagewatch-kafka, optional: true}
            volumeMounts:
              - {name: stagewatch, mountPath: /stagewatch}
            resources:
              requests: {cpu: 2, memory: 2Gi}
  job:
    jarURI: local:///opt/beam/jars/beam-runners-flink-2.1-2.77.0.jar
    entryClass: org.apache.beam.runners.flink.FlinkPortableClientEntryPoint
    args:
      - --job-invocation-timeout-seconds=300
      - --driver-cmd
      - >-
        stagewatch run /stagewatch/plant.yaml --model /stagewatch/plant.model --
        --runner=PortableRunner --detached --kafka_jars=/opt/beam/jars
        --environment_type=EXTERNAL --environment_config=localhost:50000
        --sdk_worker_parallelism=2 --parallelism=2 --max_parallelism=128 --line_groups=16 --kafka_reader=python
    parallelism: 2
    upgradeMode: savepoint
