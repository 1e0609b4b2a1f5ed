"""The parts that a row's density is put together from."""
