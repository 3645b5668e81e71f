"""The methods of the papers, and the loop that lets them take limits on outputs.

Each module says where it departs from its paper. A new kind of poll needs only a direction rule for
`direct_search`.
"""
