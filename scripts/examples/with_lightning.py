"""The adversarial game in Lightning, under manual optimization."""

import lightning
import torch
from adversarial import distance, make_data, make_game

import torchgne as tg


class Adversaries(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.game = make_game()

    def training_step(self, batch: list[torch.Tensor]) -> None:
        self.game.batch = batch
        self.optimizers().step()

    def validation_step(self, batch: list[torch.Tensor]) -> None:
        self.game.batch = batch
        self.log("exploitability/local_lower_bound", tg.certify(self.game, self.game.profile).lower)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return tg.optim.Extragradient(self.game.parameters(), self.game, lr=0.3)


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    model = Adversaries()
    trainer = lightning.Trainer(
        max_epochs=40, check_val_every_n_epoch=20, accelerator="cpu", logger=False,
        enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
    )  # fmt: skip
    trainer.fit(model, make_data(), make_data())
    print(f"distance from the equilibrium: {distance(model.game):.3f}")
    return distance(model.game), trainer.callback_metrics["exploitability/local_lower_bound"].item()


if __name__ == "__main__":
    main()
