"""The methods that find a decision, one for each value of `method=`."""
