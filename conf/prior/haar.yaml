name: haar
