"""What all pages and ports share: the web server, the templates, and the view of an episode's evidence."""
