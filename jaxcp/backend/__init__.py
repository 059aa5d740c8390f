"""Devices, memory, and array primitives in the form that suits each device."""
