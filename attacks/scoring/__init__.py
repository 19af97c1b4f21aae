"""From an attack's answer to a verdict. Only this code sees true data."""
