"""From finished runs to tables of losses, best rates and power laws."""
