# What the thesis assumes for the chosen inverse filter.
{}
