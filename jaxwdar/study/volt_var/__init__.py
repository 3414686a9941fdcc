"""The approach `volt-var`: every unit follows a standard inverter curve, judged in AC alone."""
