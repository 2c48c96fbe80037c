"""Side tables: the small tables that come with the readings, such as the sensor table and a list of repairs."""
