"""The statistics: arrays in, arrays out. No Beam, no files, no clock."""
