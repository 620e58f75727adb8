"""The report and the explorable map: HTML that holds all it needs and fetches nothing."""
