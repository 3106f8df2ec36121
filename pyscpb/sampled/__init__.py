"""The problem on a given list of scenarios, solved whole or by cuts."""
