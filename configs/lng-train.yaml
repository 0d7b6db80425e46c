# The demo's plant: one train that cleans natural gas and liquefies it. `stagewatch demo` simulates its readings.
plant: lng-train
period: 10s
false_alarm_every: 30d
accept_after: 4h

inputs:
  - {name: AMBIENT_T, unit: degC, description: Air temperature}

stages:
  - name: acid-gas-removal
    topic: lng.acid-gas
    sensors:
      - {name: CO2_OUT, unit: ppm, description: CO2 in the sweet gas}
      - {name: AMINE_FLOW, unit: m3/h, description: Lean amine flow}
      - {name: ABSORBER_T, unit: degC, description: Absorber top temperature}

  - name: dehydration
    topic: lng.dehydration
    delay: 40s
    sensors:
      - {name: H2O_OUT, unit: ppm, description: Water in the dry gas}
      - {name: BED_DP, unit: kPa, description: Molecular sieve pressure drop, operating_limits: [null, 50]}
      - {name: BED_T, unit: degC, description: Bed outlet temperature}

  - name: precooling
    topic: lng.precooling
    delay: 20s
    sensors:
      - {name: CHILLER_T, unit: degC, description: Gas leaving the propane chillers}
      - {name: PROPANE_P, unit: bar, description: Propane compressor suction pressure}
      - {name: SCRUB_LEVEL, unit: "%", description: Scrub column level}

  - name: liquefaction
    topic: lng.liquefaction
    sensors:
      - {name: MCHE_T, unit: degC, description: Main exchanger cold end temperature}
      - {name: MR_FLOW, unit: t/h, description: Mixed refrigerant flow}
      - {name: MR_POWER, unit: MW, description: Refrigerant compressor power}

  - name: end-flash
    topic: lng.end-flash
    delay: 10s
    sensors:
      - {name: LNG_T, unit: degC, description: Rundown temperature}
      - {name: LNG_FLOW, unit: t/h, description: Rundown flow to storage}
      - {name: FLASH_P, unit: kPa, description: Flash drum pressure}
