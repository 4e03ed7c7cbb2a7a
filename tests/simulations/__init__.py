"""`make simulations`: how often the automatic rules are right. Seeded, and too slow for the tests."""
