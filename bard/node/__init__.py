"""The daemon: it wires the three levels to real sockets, disks and clocks."""
