"""What GNSS receivers themselves write: NMEA 0183 and UBX, in pieces of any size."""
