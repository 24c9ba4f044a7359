"""What a GPU would pay for, on a simulated one."""
