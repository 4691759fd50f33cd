asyncapi: 3.0.0
info:
  title: dynsim
  version: 0.1.0
  description: >-
    Finds similar users, and recommends items, in a stream of adds and removes. A value is JSON or MessagePack.
    Subscribers must read with isolation.level=read_committed.
defaultContentType: application/json
channels:
  events:
    address: "{app}.events"
    description: Key events by user, since Kafka orders only within a partition.
    parameters: &app
      app:
        description: The app id.
        default: dynsim
    messages:
      event:
        payload:
          $ref: ./event.schema.json
  items:
    address: "{app}.items"
    description: Compacted, and keyed by item. Only an app that keeps items reads it.
    parameters: *app
    messages:
      description:
        payload:
          $ref: ./description.schema.json
  queries:
    address: "{app}.queries"
    description: A query sees every event that Kafka acknowledged before it was sent.
    parameters: *app
    messages:
      query:
        payload:
          $ref: ./query.schema.json
  pairs:
    address: "{app}.pairs"
    description: An answer is whole when every partition has shown its done.
    parameters: *app
    messages:
      pair:
        payload:
          $ref: ./pair.schema.json
      comparison:
        payload:
          $ref: ./comparison.schema.json
      recommendation:
        payload:
          $ref: ./recommendation.schema.json
      item:
        payload:
          $ref: ./item.schema.json
      done:
        payload:
          $ref: ./done.schema.json
  neighbors:
    address: "{app}.neighbors"
    description: >-
      Compacted, and keyed by user. After a watch query, each user's last record is their list of
      nearest neighbours. A user who has none has a null value, or no record.
    parameters: *app
    messages:
      neighbors:
        payload:
          $ref: ./neighbors.schema.json
  deadLetters:
    address: "{app}.dead-letters"
    description: Messages that could not be read, as they came.
    parameters: *app
    messages:
      deadLetter:
        contentType: application/octet-stream
        headers:
          $ref: ./dead-letter-headers.schema.json
operations:
  applyEvents:
    action: receive
    channel:
      $ref: "#/channels/events"
  takeDescriptions:
    action: receive
    channel:
      $ref: "#/channels/items"
  takeQueries:
    action: receive
    channel:
      $ref: "#/channels/queries"
  publishAnswers:
    action: send
    channel:
      $ref: "#/channels/pairs"
  publishLists:
    action: send
    channel:
      $ref: "#/channels/neighbors"
  rejectEvents:
    action: send
    channel:
      $ref: "#/channels/deadLetters"
