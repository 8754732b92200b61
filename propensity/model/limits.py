"""How much one request may ask for. Each field is also a setting of the service."""

from pydantic import BaseModel, Field

MIB = 1 << 20
GIB = 1 << 30


class Limits(BaseModel):
    max_body_bytes: int = Field(default=64 * MIB, gt=0)
    # For the bodies that the serving process parses itself: /act, /reward and specs.
    max_serving_body_bytes: int = Field(default=8 * MIB, gt=0)
    max_upload_bytes: int = Field(default=8 * GIB, gt=0)
    max_unpacked_bytes: int = Field(default=32 * GIB, gt=0)
    max_actions: int = Field(default=1_000_000, gt=0)
    max_id_length: int = Field(default=512, gt=0)
    max_batch: int = Field(default=1_000, gt=0)
    max_json_depth: int = Field(default=32, ge=8, le=128)
    max_evaluations: int = Field(default=8, gt=0)
