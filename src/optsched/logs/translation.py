"""The words of a training log in Chinese, Japanese and Korean, put into English.

Logs in European languages mostly keep the English "loss", so only their counts are listed.
"""

import re

_TERMS = {
    "lr": "学习率 學習率 学習率 학습률",
    "step": "训练次数 训练步数 步数 步數 步骤 ステップ 스텝 Шаг шаг",
    "iter": "迭代次数 迭代",
    "epoch": "训练轮次 训练轮数 轮次 輪次 轮数 周期 エポック 에폭 에포크 "
    "Época época Époque époque Эпоха эпоха",
    "batch": "批次 バッチ 배치",
    "train": "训练 訓練 学習 훈련 학습",
    "val": "验证 驗證 検証 검증",
    "eval": "评估 評估 評価 평가",
    "test": "测试 測試 テスト 테스트",
    "loss": "损失 損失 손실",
    "avg": "平均 평균",
    "total": "总 總",
    # These set a number apart from the run's own loss, rate and step.
    "best": "最佳 最好 最优 最低 最小 最良 최고 최적",
    "improved": "改善 下降 降低 提升 개선",
    "initial": "初始 初期 초기",
    "weight": "权重 權重",
    "size": "大小",
    "time": "耗时 用时 时间",
    "acc": "准确率 正确率 準確率 精度 정확도",
    "cls": "分类",
    "reg": "回归 正则",
    "recon": "重建 重构",
    "generator": "生成器",
    "discriminator": "判别器",
    ":": "\uff1a 为 為 是",
    ",": "\uff0c",
}
_SPELLINGS = [(term, english) for english, terms in _TERMS.items() for term in terms.split()]
# Windows saves simplified Chinese in a code page of its own, which is decoded as cp1252.
_SPELLINGS += [
    (saved.decode("cp1252"), english)
    for term, english in _SPELLINGS
    if len(saved := term.encode("gb2312", "ignore")) == 2 * len(term)
]
# As in 第3轮, "the third epoch", where the number comes before its name.
_ORDINALS = {
    re.compile(rf"第 *(\d+(?: */ *\d+)?) *(?:[个個次] *)?(?:{units})", re.I): rf" {english} \1, "
    for english, units in {
        "epoch": "轮次?|輪|epoch|周期",
        "step": "步|step",
        "iter": "迭代",
        "batch": "批次?|batch",
    }.items()
}
# Progress bars are not ASCII either, and these rule them out quickly.
_FIRST_BYTES = {spelling.encode()[0] for spelling, _ in _SPELLINGS}
_EDGE = "\x01"


def in_english(text: str) -> str:
    """`text` with the terms above as English words, which single spaces set apart."""
    if text.isascii() or not any(map(text.encode(errors="ignore").__contains__, _FIRST_BYTES)):
        return text
    if "第" in text:
        for ordinal, english in _ORDINALS.items():
            text = ordinal.sub(english, text)
    for spelling, english in _SPELLINGS:
        if spelling[0] in text:  # Looking for one character is many times faster.
            text = text.replace(spelling, f"{_EDGE}{english}{_EDGE}")
    if _EDGE in text:
        for gap in (_EDGE * 2, f"{_EDGE} ", f" {_EDGE}", _EDGE):
            text = text.replace(gap, " ")
    return text
