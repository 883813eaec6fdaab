"""The parts that make a medium and a receiver those of Zak-OTFS."""
