name: mobius
