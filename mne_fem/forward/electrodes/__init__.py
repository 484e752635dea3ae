"""From the electrode channels of an Info to sensors on and in a head."""
