"""The paper's studies, the competitors and the benchmarks. They use the public interface only."""
