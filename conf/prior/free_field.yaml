name: free_field
