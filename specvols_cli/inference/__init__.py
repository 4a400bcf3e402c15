"""The one model that every stage uses: section 2 of docs/mathematics/model.md."""
