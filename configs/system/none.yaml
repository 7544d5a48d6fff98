# No model is known, as with real logs.
{}
