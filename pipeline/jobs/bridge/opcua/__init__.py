"""An OPC UA server: following its tags, saving its history, and drafting a plant file. It is only ever read."""
