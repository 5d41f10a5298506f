"""The agents' Hessians, in the forms that solve."""
