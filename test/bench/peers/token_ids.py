# Requires: transformers==5.17.0
"""Print the token ids of a whole text, as transformers gives them. Usage: token_ids.py MODEL TEXT"""

import json
import sys
from pathlib import Path

from transformers import AutoTokenizer

model, text = sys.argv[1:]
tokenizer = AutoTokenizer.from_pretrained(model)
ids = tokenizer.encode(Path(text).read_bytes().decode(), add_special_tokens=False, verbose=False)
print(json.dumps({"ids": ids}))
