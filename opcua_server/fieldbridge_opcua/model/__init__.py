"""What clients see: devices, their points and alarms, and buses, as OPC UA nodes."""
