# Offers MonitorPlant to Beam YAML pipelines, from the Stagewatch that is installed beside Beam.
- type: python
  config: {}
  transforms:
    MonitorPlant: stagewatch.transforms.MonitorPlant
