"""Drive the sampler with a Lightning Trainer, with TensorBoard logs and checkpoints."""

import argparse

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint

import torchbsvd
from torchbsvd.lightning import BayesianSVDModule

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--warmup", type=int, default=150)
parser.add_argument("--draws", type=int, default=600)
parser.add_argument("--accelerator", default="cpu")
parser.add_argument("--devices", type=int, default=1)
parser.add_argument("--resume", metavar="CHECKPOINT")
arguments = parser.parse_args()

module = BayesianSVDModule(torchbsvd.simulate(100, 60, seed=0), warmup=arguments.warmup, seed=0)
trainer = pl.Trainer(
    max_steps=arguments.warmup + arguments.draws,
    accelerator=arguments.accelerator,
    devices=arguments.devices,
    strategy="ddp" if arguments.devices > 1 else "auto",
    callbacks=[ModelCheckpoint(every_n_train_steps=100, save_last=True)],
    log_every_n_steps=10,
)
trainer.fit(module, ckpt_path=arguments.resume)
if trainer.is_global_zero:
    print(module.posterior().summary())
