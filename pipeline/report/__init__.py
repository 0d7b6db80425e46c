"""report.html: what it gathers while a backtest runs, and the page that shows it."""
