"""The predictor that learns how power is spread over delay and Doppler."""
