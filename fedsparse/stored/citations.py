"""The papers that methods.txt cites, and how it names each algorithm."""

FLOWER = (
    "Beutel DJ et al. (2020). Flower: a friendly federated learning research framework. "
    "arXiv:2007.14390."
)
SECURE_AGGREGATION = (
    "Bonawitz K et al. (2017). Practical secure aggregation for privacy-preserving machine "
    "learning. ACM CCS, 1175-1191. doi:10.1145/3133956.3133982."
)
DISCRETE_GAUSSIAN = (
    "Canonne CL, Kamath G, Steinke T (2020). The discrete Gaussian for differential privacy. "
    "NeurIPS 33. arXiv:2004.00010."
)
EXPONENTIAL_MECHANISM = (
    "McSherry F, Talwar K (2007). Mechanism design via differential privacy. FOCS 48. "
    "doi:10.1109/FOCS.2007.66."
)
DISTRIBUTED_NOISE = (
    "Kairouz P, Liu Z, Steinke T (2021). The distributed discrete Gaussian mechanism for federated "
    "learning with secure aggregation. ICML, PMLR 139. arXiv:2102.06387."
)
ZCDP = (
    "Bun M, Steinke T (2016). Concentrated differential privacy: simplifications, extensions, and "
    "lower bounds. TCC. arXiv:1605.02065."
)
ADJUSTED_VARIANCE = (
    "Zou H, Hastie T, Tibshirani R (2006). Sparse principal component analysis. Journal of "
    "Computational and Graphical Statistics 15, 265-286. doi:10.1198/106186006X113430."
)
TRUNCATED_POWER = (
    "Yuan XT, Zhang T (2013). Truncated power method for sparse eigenvalue problems. Journal of "
    "Machine Learning Research 14, 899-925. arXiv:1112.2679."
)
_DSSAL1 = (
    "Wang L, Liu X, Zhang Y (2023). A communication-efficient and privacy-aware distributed "
    "algorithm for sparse PCA. Computational Optimization and Applications 85, 1033-1072. "
    "doi:10.1007/s10589-023-00481-4."
)
_MANPG = (
    "Chen S, Ma S, So AMC, Zhang T (2020). Proximal gradient method for nonsmooth optimization "
    "over the Stiefel manifold. SIAM Journal on Optimization 30, 210-239. arXiv:1811.00980."
)
_SOC = (
    "Lai R, Osher S (2014). A splitting method for orthogonality constrained problems. Journal of "
    "Scientific Computing 58, 431-449. doi:10.1007/s10915-013-9740-x."
)
_NYSTROM = (
    "Tropp JA, Yurtsever A, Udell M, Cevher V (2017). Fixed-rank approximation of a "
    "positive-semidefinite matrix from streaming data. NeurIPS. arXiv:1706.05736."
)
_DR_PROXGT = (
    "Wang L, Bao L, Liu X. A decentralized proximal gradient tracking algorithm for composite "
    "optimization on Riemannian manifolds."
)
_DRSM = (
    "Wang J, Hu J, Chen S, Deng Z, So AMC (2023). Decentralized weakly convex optimization over "
    "the Stiefel manifold. arXiv:2303.17779."
)
_REXTRA = (
    "Wu J, Deng Z, Hu J, Su W, Wen Z. Riemannian EXTRA: communication-efficient decentralized "
    "optimization over compact submanifolds with data heterogeneity."
)
_DRGD = (
    "Chen S, Garcia A, Hong M, Shahrampour S (2021). Decentralized Riemannian gradient descent on "
    "the Stiefel manifold. ICML, PMLR 139, 1594-1605. arXiv:2102.07091."
)
_DPRGD = (
    "Deng K, Hu J (2023). Decentralized projected Riemannian gradient method for smooth "
    "optimization on compact submanifolds. arXiv:2304.08241."
)
_THANOS = (
    "Wang L, Liu X (2023). Smoothing gradient tracking for decentralized optimization over the "
    "Stiefel manifold with non-smooth regularizers. 62nd IEEE Conference on Decision and Control, "
    "126-132."
)
_DSA = (
    "Gang A, Bajwa WU (2021). A linearly convergent algorithm for distributed principal component "
    "analysis. arXiv:2101.01300."
)

# Each follows "The components were computed", and comes with its paper if it has one.
ALGORITHMS: dict[str, tuple[str, str | None]] = {
    "dssal1": ("with DSSAL1", _DSSAL1),
    "manpg-ada": ("with the adaptive manifold proximal gradient method (ManPG-Ada)", _MANPG),
    "soc": ("with the splitting method for orthogonality constraints (SOC)", _SOC),
    "nystrom": (
        "on a Nystrom approximation of the pooled matrix that each round refined",
        _NYSTROM,
    ),
    "gram": ("on the sum of the sites' Gram matrices, each of which was sent once", None),
    "private": ("on an estimate of the pooled matrix from noisy sums over clipped rows", None),
    "dr-proxgt": ("with decentralized proximal gradient tracking (DR-ProxGT)", _DR_PROXGT),
    "drsm": ("with the decentralized Riemannian subgradient method (DRSM)", _DRSM),
    "rextra": ("with Riemannian EXTRA (REXTRA)", _REXTRA),
    "drgta": ("with decentralized Riemannian gradient tracking (DRGTA)", _DRGD),
    "drsgd": ("with decentralized Riemannian stochastic gradient descent (DRSGD)", _DRGD),
    "drdgd": ("with decentralized Riemannian gradient descent (DRDGD)", _DRGD),
    "dprgt": ("with decentralized projected Riemannian gradient tracking (DPRGT)", _DPRGD),
    "dprgd": ("with decentralized projected Riemannian gradient descent (DPRGD)", _DPRGD),
    "thanos": ("with smoothing gradient tracking, after THANOS", _THANOS),
    "dsa": ("with the distributed Sanger's algorithm (DSA)", _DSA),
}
