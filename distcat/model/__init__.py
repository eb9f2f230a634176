"""What a fit returns: the model, with its coefficients, its summary and its loader."""
