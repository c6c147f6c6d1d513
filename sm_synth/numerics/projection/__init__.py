"""What a study's own model would estimate if the full model were true.

`interface` says what a projection gives, and there is a module for each design: `glm`,
`closed_form`, `case_control` and `cox`. Each works on a `population`, whose weights come from
`tilting`. `own_scale` wraps any of them, and `sampling` turns them into covariances.
"""
