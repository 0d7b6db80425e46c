# The Tennessee Eastman plant of Downs and Vogel (1993), in the runs of Russell, Chiang and Braatz (2000).
# Its stages are model-labelled. The recycle from the compressor to the reactor is not declared: `lags: auto` finds
# such loops by itself.
plant: tennessee-eastman
period: 3min
false_alarm_every: 30d

stages:
  - name: feeds
    topic: te.feeds
    sensors:
      - {name: XMEAS1, unit: kscmh, description: A feed (stream 1)}
      - {name: XMEAS2, unit: kg/h, description: D feed (stream 2)}
      - {name: XMEAS3, unit: kg/h, description: E feed (stream 3)}
      - {name: XMEAS4, unit: kscmh, description: A and C feed (stream 4)}
      - {name: XMV1, unit: "%", description: D feed valve}
      - {name: XMV2, unit: "%", description: E feed valve}
      - {name: XMV3, unit: "%", description: A feed valve}
      - {name: XMV4, unit: "%", description: A and C feed valve}

  - name: reactor
    topic: te.reactor
    sensors:
      - {name: XMEAS6, unit: kscmh, description: Reactor feed rate (stream 6)}
      - {name: XMEAS7, unit: kPa g, description: Reactor pressure}
      - {name: XMEAS8, unit: "%", description: Reactor level}
      - {name: XMEAS9, unit: degC, description: Reactor temperature}
      - {name: XMEAS21, unit: degC, description: Reactor cooling water outlet temperature}
      - {name: XMEAS23, unit: mol%, description: Reactor feed A}
      - {name: XMEAS24, unit: mol%, description: Reactor feed B}
      - {name: XMEAS25, unit: mol%, description: Reactor feed C}
      - {name: XMEAS26, unit: mol%, description: Reactor feed D}
      - {name: XMEAS27, unit: mol%, description: Reactor feed E}
      - {name: XMEAS28, unit: mol%, description: Reactor feed F}
      - {name: XMV10, unit: "%", description: Reactor cooling water valve}

  - name: condenser
    topic: te.condenser
    sensors:
      - {name: XMEAS22, unit: degC, description: Separator (condenser) cooling water outlet temperature}
      - {name: XMV11, unit: "%", description: Condenser cooling water valve}

  - name: separator
    topic: te.separator
    sensors:
      - {name: XMEAS11, unit: degC, description: Separator temperature}
      - {name: XMEAS12, unit: "%", description: Separator level}
      - {name: XMEAS13, unit: kPa g, description: Separator pressure}
      - {name: XMEAS14, unit: m3/h, description: Separator underflow (stream 10)}
      - {name: XMV7, unit: "%", description: Separator liquid valve}

  - name: compressor
    topic: te.compressor
    sensors:
      - {name: XMEAS5, unit: kscmh, description: Recycle flow (stream 8)}
      - {name: XMEAS10, unit: kscmh, description: Purge rate (stream 9)}
      - {name: XMEAS20, unit: kW, description: Compressor work}
      - {name: XMEAS29, unit: mol%, description: Purge gas A}
      - {name: XMEAS30, unit: mol%, description: Purge gas B}
      - {name: XMEAS31, unit: mol%, description: Purge gas C}
      - {name: XMEAS32, unit: mol%, description: Purge gas D}
      - {name: XMEAS33, unit: mol%, description: Purge gas E}
      - {name: XMEAS34, unit: mol%, description: Purge gas F}
      - {name: XMEAS35, unit: mol%, description: Purge gas G}
      - {name: XMEAS36, unit: mol%, description: Purge gas H}
      - {name: XMV5, unit: "%", description: Compressor recycle valve}
      - {name: XMV6, unit: "%", description: Purge valve}

  - name: stripper
    topic: te.stripper
    after: [separator]
    sensors:
      - {name: XMEAS15, unit: "%", description: Stripper level}
      - {name: XMEAS16, unit: kPa g, description: Stripper pressure}
      - {name: XMEAS17, unit: m3/h, description: Stripper underflow (stream 11)}
      - {name: XMEAS18, unit: degC, description: Stripper temperature}
      - {name: XMEAS19, unit: kg/h, description: Stripper steam flow}
      - {name: XMEAS37, unit: mol%, description: Product D}
      - {name: XMEAS38, unit: mol%, description: Product E}
      - {name: XMEAS39, unit: mol%, description: Product F}
      - {name: XMEAS40, unit: mol%, description: Product G}
      - {name: XMEAS41, unit: mol%, description: Product H}
      - {name: XMV8, unit: "%", description: Stripper product valve}
      - {name: XMV9, unit: "%", description: Stripper steam valve}

kafka:
  bootstrap_servers: "${KAFKA}"
  alarms_topic: te.alarms
  rejects_topic: te.rejects
  start: earliest
