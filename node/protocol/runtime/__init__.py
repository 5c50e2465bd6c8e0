"""What every part of the protocol runs on: timers, coroutines and reliable links."""
