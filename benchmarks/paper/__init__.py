"""The five tables of the PG-KINN paper, rerun at an equal budget: python -m benchmarks.paper"""
