"""What links a schedule's periods, such as batteries and ramps. Each device has one file."""
