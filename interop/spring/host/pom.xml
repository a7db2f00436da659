<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>keyturn.interop</groupId>
    <artifactId>spring</artifactId>
    <version>0</version>
  </parent>
  <artifactId>host</artifactId>

  <dependencies>
    <!-- It runs on the Boot of the apps that it starts. -->
    <dependency>
      <groupId>org.springframework.boot</groupId>
      <artifactId>spring-boot</artifactId>
      <version>2.7.18</version>
      <scope>provided</scope>
    </dependency>
  </dependencies>
</project>
