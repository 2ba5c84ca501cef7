"""`keep_imputed`: no imputed amount is a copy of a rare one, so it can stay when its donor is erased."""
