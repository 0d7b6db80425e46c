# A Beam YAML pipeline from readings.csv (a `time` column and one for each sensor) and plant.model to alarms:
#   python -m apache_beam.yaml.main --yaml_pipeline_file=configs/beam-pipeline.yaml --runner=FnApiRunner
providers:
  - include: beam-provider.yaml

pipeline:
  transforms:
    - type: ReadFromCsv
      name: Readings
      config: {path: readings.csv}
    - type: MonitorPlant
      name: Monitor
      input: Readings
      config: {model: plant.model}
    - type: MapToFields
      name: Flat
      input: Monitor.alarms
      config:
        language: python
        fields:
          id: id
          event: event
          category: category
          time: time
          stage: {expression: "stages[0].name", output_type: string}
          message: message
    - type: WriteToJson
      name: Alarms
      input: Flat
      config: {path: alarms.json}
    - type: WriteToJson
      name: Rejects
      input: Monitor.rejects
      config: {path: rejects.json}
