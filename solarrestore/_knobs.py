from types import SimpleNamespace

K = SimpleNamespace(cg=6, kicks=10, rew=1, minkept=4, mf=0.5, cor=1.7, lean=0.3, nr=2.0)
