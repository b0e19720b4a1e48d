"""The linear system of the amplitudes, and how it is solved."""
