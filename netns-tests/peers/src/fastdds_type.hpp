// The types of sample.idl as a Fast DDS TopicDataType, in little-endian CDR.
#pragma once
#include <endian.h>

#include <cstring>
#include <vector>

#include "fastdds_version.hpp"
#include "peer.h"

// A writer's Message borrows its bytes; a reader's keeps them in storage.
struct Message {
  sample value{};
  std::vector<uint8_t> storage;
};

class MessageType : public DataType {
  struct Header {
    uint8_t encapsulation[4];
    uint32_t instance, length;
  };

  bool keyed;

public:
  // Buffers start small, and grow on demand.
  MessageType(const char *name, bool keyed) : DataType(name, keyed, MIN_SIZE + 4), keyed(keyed) {}

protected:
  static const sample &value(const void *message) { return static_cast<const Message *>(message)->value; }

  bool encode(const void *message, Payload &payload) override {
    const sample &s = value(message);
    Header header{{0, CDR_LE, 0, 0}, htole32(s.instance), htole32(s.length)};
    if (payload.max_size < sizeof header + s.length)
      return false;
    memcpy(payload.data, &header, sizeof header);
    memcpy(payload.data + sizeof header, s.data, s.length);
    payload.length = sizeof header + s.length;
    payload.encapsulation = CDR_LE;
    return true;
  }

  // A damaged header yields an empty sample, which is then reported as corrupt.
  bool decode(const Payload &payload, void *message) override {
    Header header{};
    if (payload.length >= sizeof header)
      memcpy(&header, payload.data, sizeof header);
    auto &storage = static_cast<Message *>(message)->storage;
    uint32_t length = le32toh(header.length);
    storage.clear();
    if (header.encapsulation[1] == CDR_LE && length <= payload.length - sizeof header)
      storage.assign(payload.data + sizeof header, payload.data + sizeof header + length);
    static_cast<Message *>(message)->value = {le32toh(header.instance), {}, storage.data(), uint32_t(storage.size())};
    return true;
  }

  uint32_t size(const void *message) override { return sizeof(Header) + value(message).length; }

  // A key of up to 16 bytes is its own hash, big-endian.
  bool key(const void *message, Handle &handle) override {
    for (int i = 0; i < 16; i++)
      handle.value[i] = i < 4 ? value(message).instance >> (24 - 8 * i) : 0;
    return keyed;
  }

  void *create() override { return new Message; }
  void destroy(void *message) override { delete static_cast<Message *>(message); }
};

// A Message of this type is its bytes alone. Readers never take one.
class NodeListType : public MessageType {
public:
  NodeListType() : MessageType(NODE_LIST_TYPE, false) {}

  bool encode(const void *message, Payload &payload) override {
    const uint8_t encapsulation[] = {0, CDR_LE, 0, 0};
    memcpy(payload.data, encapsulation, sizeof encapsulation);
    memcpy(payload.data + sizeof encapsulation, value(message).data, NODE_LIST_SIZE);
    payload.length = sizeof encapsulation + NODE_LIST_SIZE;
    return true;
  }
};
